by_census = trees.groupby("year").survived.mean()
says("close to the true 0.8", np.allclose(by_census.dropna(), 0.8, atol=0.03))
says("grouped into three censuses", len(by_census) == 3)
says("The last has no fates", by_census.isna().tolist() == [False, False, True])
