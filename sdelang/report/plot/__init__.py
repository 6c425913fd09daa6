"""Pictures of fits and data. Each function returns its matplotlib figure."""

from sdelang.errors import require_extra

require_extra("matplotlib", "plot", "Plotting")

from sdelang.report.plot.ahead import forecast  # noqa: E402
from sdelang.report.plot.coefficients import fit  # noqa: E402
from sdelang.report.plot.flow import current  # noqa: E402
from sdelang.report.plot.functions import kernel  # noqa: E402
from sdelang.report.plot.hidden import states  # noqa: E402
from sdelang.report.plot.likelihoods import profile  # noqa: E402
from sdelang.report.plot.overview import overview  # noqa: E402
from sdelang.report.plot.series import field, paths, residuals  # noqa: E402

__all__ = [
    "current",
    "field",
    "fit",
    "forecast",
    "kernel",
    "overview",
    "paths",
    "profile",
    "residuals",
    "states",
]
