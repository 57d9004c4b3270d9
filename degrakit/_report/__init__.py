"""One analysis as text, as JSON and as a web page."""

from .analysis import Analysis, Basis, Labels, Question, Service
from .page import render_page
from .record import render_json
from .text import render_text

__all__ = ["Analysis", "Basis", "Labels", "Question", "Service", "render_json", "render_page", "render_text"]
