"""The planner, which lowers the rules' strategies to a physical plan. `policy` is its entry."""
