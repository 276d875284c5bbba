"""What the experiment predicts: events, responses, drift, designs and contrasts."""
