"""Run each filter on a Plan: read what it needs, and add its tasks."""
