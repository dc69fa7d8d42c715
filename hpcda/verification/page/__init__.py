"""The report as one HTML file that needs no network."""

from hpcda.verification.page.campaign import write_page

__all__ = ["write_page"]
