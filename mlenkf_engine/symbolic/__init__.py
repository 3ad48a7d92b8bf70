"""Users' expressions as graphs: parsed, differentiated, evaluated, and compiled to tapes."""
