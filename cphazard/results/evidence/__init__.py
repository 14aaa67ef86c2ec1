"""How strongly the data support a model, a change or an effect, and the verdicts that follow."""
