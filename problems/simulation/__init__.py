"""The paper's simulation study, resumable, beside the figures that the paper prints."""
