"""Newton's method for small systems whose equations the caller evaluates.

The kernel returns whenever it needs values, and goes on when it is called with them: this is
reverse communication. So one method serves equations from another kernel and from Python alike.
"""
