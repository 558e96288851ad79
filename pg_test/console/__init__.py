"""The console, `traffic-control`, in a real terminal."""
