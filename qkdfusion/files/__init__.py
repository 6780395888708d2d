"""Readers and writers. Nothing is ever unpickled, and every output is written whole or not at all."""
