"""Whole processes, timed one after another beside their peers, with two threads and a warm cache.

`make bench` runs these and writes the tables of docs/performance.md.
"""
