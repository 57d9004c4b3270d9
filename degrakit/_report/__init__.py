"""One analysis as text, as JSON and as a web page."""

from .analysis import Analysis, Labels, Question
from .page import render_page
from .record import render_json
from .text import render_text

__all__ = ["Analysis", "Labels", "Question", "render_json", "render_page", "render_text"]
