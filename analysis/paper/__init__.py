"""The results of Poddubny et al., arXiv:2408.06251, computed afresh. docs/paper.md discusses them."""
