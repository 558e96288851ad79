"""Settings, reloads and throttles."""
