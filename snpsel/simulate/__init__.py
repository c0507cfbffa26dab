"""Simulators: data with a known answer."""
