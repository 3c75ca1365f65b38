"""The report: its fields, and their views in a terminal, a web page and a plot."""

from tnlayers.compress._report._correction import CorrectionReport, TermReport, TextQuality
from tnlayers.compress._report._fields import Change, LayerReport, LossCurve
from tnlayers.compress._report._html import HTML_HEAD
from tnlayers.compress._report._render import notes, printable, title, total_rows
from tnlayers.compress._report._report import (
    REPORT_ATTRIBUTE,
    Report,
    report,
    report_from_dict,
    set_report,
)
from tnlayers.compress._report._sweep import SweepView
from tnlayers.compress._report._terminal import as_text
