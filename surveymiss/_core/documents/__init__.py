"""Results as tables in Word, Excel, LaTeX, HTML, Markdown and CSV.

A result lays itself out as a `Page`, which knows no format. A writer turns a page into bytes, and knows no result.
"""
