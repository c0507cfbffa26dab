"""One job for each command: files to cohort to method to result to files.

The command line and the Python API both call these, and neither adds any logic.
"""
