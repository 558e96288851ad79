"""Tests of the extension on real, throwaway Postgres servers."""
