"""Many runs at once: their starts, their schedules, threads and devices."""
