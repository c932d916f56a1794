"""Robust power transforms, cellMCD and MacroPCA. They work on dense arrays; docs/cellwise.md describes them."""
