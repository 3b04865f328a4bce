"""What the end-to-end tests use to run, load and watch a store from outside."""
