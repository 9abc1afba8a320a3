"""Read any data frame into checked columns: numbers, labels, periods, dropped rows and roles.

No other package reads the user's frame.
"""
