"""Tries to make the engine say "met" of a wrong answer, with random jobs whose answers are known otherwise."""
