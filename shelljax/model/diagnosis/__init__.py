"""Which channels are at fault, and which known fault it is. Only rows in question pay for this.

`channels` compares each channel with its control limits and gives its contribution to a distance.
`faults` recognizes known faults, whose signatures are learned in `signatures`.
"""
