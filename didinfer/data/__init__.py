"""From any frame to checked columns: numbers, labels, periods, dropped rows and roles.

Nothing else reads the user's frame.
"""
