"""Train on a survey, and write site.surefix. It needs surefix[home] and pandas."""

from pathlib import Path

import pandas as pd

import surefix

survey = pd.read_csv(Path(__file__).with_name("survey.csv"))
signals = survey.drop(columns=["x", "y"])

calibrator = surefix.Calibrator(alpha=0.1, delta=0.1, model="knn")
calibrator.fit(signals, survey[["x", "y"]])
calibrator.save("site.surefix")
print(calibrator.certificate_.in_words())
