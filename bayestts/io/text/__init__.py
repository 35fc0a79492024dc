"""Tables whose cells come as text: delimited files, and the sheets of workbooks.

People put titles, units, totals and footnotes around such a table, and nothing says which columns
are numbers. The steps are:

1. ``delimited`` (or ``io/workbooks``) splits the file into ``rows``, and any footer is cut off.
2. ``header`` finds the row that names the columns.
3. ``grid`` turns the rows below it into columns, and drops those rows that are no records.
4. ``column_types`` makes each column numbers, Booleans or labels.

All of them judge a single cell by ``cells``. A *record* is a row of data, such as one person.
"""
