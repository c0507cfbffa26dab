"""Each variant on its own: score tests, and a closer look where those would mislead."""
