"""The termination test. Every success, of every solver and front, is this test passing."""
