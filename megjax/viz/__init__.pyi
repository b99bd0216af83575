from .sources import plot_field as plot_field
from .sources import plot_sources as plot_sources
