"""Reading returns from the field as they are kept: charts, two tables, coarse dates, report dates and warranties."""
