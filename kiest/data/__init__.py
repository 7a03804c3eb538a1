"""From user input to validated trials, designs and moments."""
