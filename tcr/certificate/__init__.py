"""Makes each hour's repairs, and writes why each dollar was spent into the certificate tables.

`batch` cuts a run into spans, `repairs` repairs one, and `build` turns the outcome into rows. Until a table is put
together, its `time` is the position of the hour in its span.
"""
