"""What a model can offer to the engines and analyses, beyond its likelihood.

A model returns a `Capabilities` record for one data set, with None for whatever it lacks. A traced
function in it belongs to the model's static structure, so that similar fits share a compilation.
"""
