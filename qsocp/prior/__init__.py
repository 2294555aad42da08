"""How large each coefficient of a slope is likely to be, learned from the data by marginal likelihood."""
