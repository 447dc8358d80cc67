"""How a kernel is summed over the past. `choice.evaluator_of` picks the way for each kernel."""
