"""nbgrader reads this when it is run in this folder."""

c = get_config()  # noqa: F821

c.CourseDirectory.course_id = "hybrid-systems"
c.Execute.timeout = 120  # seconds a cell: a right answer in plain Python loops needs a fraction of this
