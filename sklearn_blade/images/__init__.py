"""The one place that knows dtypes, ranges, channels and collections."""

from .batch import Batch, as_batch
from .layout import ChannelAxis, check_channel_axis, is_lazy
from .mosaic import mosaic
from .picture import Picture
from .ranges import DataRange, DataRangeWarning, check_data_range

__all__ = [
    "Batch",
    "ChannelAxis",
    "DataRange",
    "DataRangeWarning",
    "Picture",
    "as_batch",
    "check_channel_axis",
    "check_data_range",
    "is_lazy",
    "mosaic",
]
