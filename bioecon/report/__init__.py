"""This package writes the HTML report.

`sections` runs the analyses, `slider` and `formulas` prepare the two parts that are not results,
and `html` fills the template `report.html` with them.
"""
