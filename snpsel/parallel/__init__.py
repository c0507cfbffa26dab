"""Processes, threads and memory: who does which part of the work, and with what."""
