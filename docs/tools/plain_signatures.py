"""A Griffe extension: the reference shows the shapes of the docstrings, and no annotations."""

import griffe


class PlainSignatures(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            parameter.annotation = None

    def on_function(self, *, func, **_):
        """Leave defaults to the signature: Griffe gives a group of parameters its first one's."""
        for section in func.docstring.parsed if func.docstring else ():
            if isinstance(section, griffe.DocstringSectionParameters):
                for parameter in section.value:
                    parameter.value = None
