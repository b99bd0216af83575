"""A Griffe extension: the reference shows the shapes of the docstrings, and no annotations."""

import griffe


class PlainSignatures(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            parameter.annotation = None
