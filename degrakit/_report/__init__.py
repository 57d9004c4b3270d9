"""The findings of one analysis as text, as JSON and as a web page."""

from .findings import Findings, Labels, Question
from .page import render_page
from .record import render_json
from .text import render_text

__all__ = ["Findings", "Labels", "Question", "render_json", "render_page", "render_text"]
