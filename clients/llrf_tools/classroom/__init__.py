"""A class: one drill, a station for each trainee, a console, and the results."""
