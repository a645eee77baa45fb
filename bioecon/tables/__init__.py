"""The one reader of users' tables of catches, surveys, prices and arrays.

`reader` leads through the steps. A file is opened as a `book`, which gives a `grid` of cells.
`recognise` finds the `table` in that grid, and `select` keeps the rows that were asked for. Then
`yearly` or `surveys` converts the table to numbers, and `account` names what was left out.
"""
