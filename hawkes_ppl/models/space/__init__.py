"""What any model with locations needs. It knows no family of models, and no kind of mark."""
