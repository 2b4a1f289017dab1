says("stable in nearly all of the 200 draws", (doubt.draws.modulus < 1).sum() >= 190)
says("when the slope is about {} times as steep", runs.index[runs.modulus > 1].max() / slope)
