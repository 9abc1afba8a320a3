"""California changed its organ-donor question in 2011. Did sign-ups fall?"""

from causaldata import organ_donations

from didinfer import DiD

data = organ_donations.load_pandas().data
data["treat"] = (data["State"] == "California") & (data["Quarter_Num"] >= 4)

results = DiD.from_formula("Rate ~ treat | State + Quarter", data)
comparison = results.compare(["cluster", "ct", "auto"])
print(comparison.summary())
