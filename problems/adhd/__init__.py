"""The paper's ADHD-200 analysis, on your own download or on a synthetic study in its layout."""
