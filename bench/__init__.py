"""The benchmark. Its workloads and its namespace also serve the tests."""
