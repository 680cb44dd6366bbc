"""What a solver must offer its drivers, why a run ends, and the solvers themselves."""
