"""Real models from the examples and books of R's packages. R supplies the data, which are not kept here."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import pandas as pd

_EXPORT = """
table <- as.data.frame({package}::{name})
numbered <- function(x) is.factor(x) && !anyNA(suppressWarnings(as.numeric(levels(x))))
table[] <- lapply(table, function(x) if (numbered(x)) paste0("n", x) else x)
write.csv(table, "{path}", row.names = FALSE, na = "")
"""


class Textbook(NamedTuple):
    package: str
    name: str
    formula: str
    family: str = "gaussian"

    def table(self, folder: Path) -> pd.DataFrame:
        """A factor whose labels are numbers gets a letter before them, so that it stays a factor."""
        path = folder / f"{self.package}.{self.name}.csv"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            script = _EXPORT.format(name=self.name, package=self.package, path=path)
            subprocess.run(["Rscript", "-e", script], check=True)
        return pd.read_csv(path, keep_default_na=False, na_values=["", "nNA"])


_MODELS = """
lme4 sleepstudy Reaction ~ Days + (Days | Subject)
lme4 sleepstudy Reaction ~ Days + (1 | Subject)
lme4 Dyestuff Yield ~ 1 + (1 | Batch)
lme4 Pastes strength ~ 1 + (1 | batch/cask)
lme4 Penicillin diameter ~ 1 + (1 | plate) + (1 | sample)
lme4 cake angle ~ recipe + temp + (1 | recipe:replicate)
lme4 cbpp incidence / size ~ period + (1 | herd) ; binomial
lme4 grouseticks TICKS ~ YEAR + cHEIGHT + (1 | BROOD) ; negative_binomial
lme4 Arabidopsis total.fruits ~ nutrient + amd + (1 | popu) ; negative_binomial
nlme Alfalfa Yield ~ Variety + Date + (1 | Block/Variety)
nlme BodyWeight weight ~ Time * Diet + (Time | Rat)
nlme Cefamandole log(conc) ~ Time + I(Time^2) + (1 | Subject)
nlme Dialyzer rate ~ (pressure + I(pressure^2)) * QB + (1 | Subject)
nlme Earthquake log(accel) ~ Richter + log(distance) + soil + (1 | Quake)
nlme ergoStool effort ~ Type + (1 | Subject)
nlme Fatigue log(relLength) ~ cycles + I(cycles^2) + (cycles | Path)
nlme Gasoline yield ~ endpoint + (1 | Sample)
nlme Glucose conc ~ Time + Meal + (1 | Subject)
nlme Gun rounds ~ Method + Physique + (1 | Team)
nlme IGF conc ~ age + (1 | Lot)
nlme Machines score ~ Machine + (1 | Worker/Machine)
nlme MathAchieve MathAch ~ SES + Minority + Sex + (1 | School)
nlme Meat score ~ Storage + (1 | Block)
nlme Milk protein ~ Time + Diet + (1 | Cow)
nlme Muscle length ~ log(conc) + (1 | Strip)
nlme Nitrendipene activity ~ log.NIF + Tissue
nlme Oats yield ~ nitro + Variety + (1 | Block/Variety)
nlme Orthodont distance ~ age * Sex + (age | Subject)
nlme Ovary follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (1 | Mare)
nlme Oxboys height ~ age + (age | Subject)
nlme Oxide Thickness ~ Source + (1 | Lot/Wafer)
nlme PBG deltaBP ~ log(dose) * Treatment + (1 | Rabbit)
nlme Pixel pixel ~ day + I(day^2) + (day | Dog) + (1 | Dog:Side)
nlme Rail travel ~ 1 + (1 | Rail)
nlme RatPupWeight weight ~ Treatment + sex + Lsize + (1 | Litter)
nlme Soybean log(weight) ~ Time + I(Time^2) + Variety + (1 | Plot)
nlme Spruce logSize ~ days + (1 | Tree)
nlme Wafer current ~ voltage + I(voltage^2) + (voltage | Wafer)
nlme Wheat DryMatter ~ fertilizer * Moisture + (1 | Tray)
nlme Wheat2 yield ~ latitude + longitude + (1 | variety)
nlme bdf langPOST ~ IQ.ver.cen + ses + sex + (1 | schoolNR)
mlmRev Exam normexam ~ standLRT + sex + (standLRT | school)
mlmRev Early cog ~ age * trt + (1 | id)
mlmRev Gcsemv written ~ course + gender + (1 | school)
mlmRev Hsb82 mAch ~ cses + meanses + sector + (1 | school)
mlmRev ScotsSec attain ~ verbal + sex + (1 | primary) + (1 | second)
mlmRev Mmmec deaths ~ uvb + offset(log(expected)) + (1 | region) ; poisson
mlmRev Contraception as.numeric(use == "Y") ~ age + urban + (1 | district) ; binomial
survival pbcseq log(bili) ~ I(day / 365.25) * trt + (I(day / 365.25) | id)
survival pbcseq albumin ~ I(day / 365.25) + sex + (1 | id)
survival pbc log(chol) ~ log(bili) + age + sex
survival lung wt.loss ~ age + sex + ph.ecog
survival flchain log(kappa) ~ age + sex
survival mgus2 hgb ~ age + sex
survival gbsg nodes ~ size + grade + age ; negative_binomial
survival solder skips ~ Opening + Solder + Mask + Panel ; poisson
carData Prestige prestige ~ education + log(income) + type
carData Duncan prestige ~ income + education
carData Davis weight ~ repwt * sex
carData SLID log(wages) ~ sex + education + age + I(age^2)
carData Wong piq ~ log(days) + sqrt(duration) + (1 | id)
carData Salaries salary ~ rank + discipline + yrs.service + sex
carData Ornstein interlocks ~ log(assets) + nation ; negative_binomial
carData Blackmore log(exercise + 0.0833) ~ age * group + (1 | subject)
carData UN log(infantMortality) ~ log(ppgdp) + group
carData Angell moral ~ hetero + mobility + region
carData Anscombe education ~ income + young + urban
carData Baumann post.test.1 ~ group + pretest.1
carData Moore conformity ~ fcategory * partner.status
carData Soils pH ~ Contour + Depth + (1 | Block)
carData Highway1 log(rate) ~ log(len) + slim + acpt
carData Leinhardt log(infant) ~ log(income) + oil
carData Wool log(cycles) ~ len + amp + load
MASS Boston log(medv) ~ lstat + rm + crim + ptratio + dis
MASS cats Hwt ~ Bwt + Sex
MASS whiteside Gas ~ Insul * Temp
MASS hills time ~ dist + climb
MASS phones calls ~ year
MASS Animals log(brain) ~ log(body)
MASS anorexia Postwt ~ Prewt + Treat
MASS birthwt bwt ~ age + lwt + smoke + ht + ui
MASS Cars93 MPG.highway ~ Weight + Origin
MASS cabbages VitC ~ Cult + Date + HeadWt
MASS crabs FL ~ CL * sp + sex
MASS GAGurine log(GAG) ~ Age + I(Age^2)
MASS nlschools lang ~ IQ + SES + (1 | class)
MASS petrol Y ~ EP + (1 | No)
MASS Sitka size ~ Time * treat + (1 | tree)
MASS coop Conc ~ Spc + (1 | Lab/Bat)
MASS UScrime log(y) ~ M + Ed + Po1 + Ineq + Prob
MASS quine Days ~ Eth + Sex + Age + Lrn ; negative_binomial
MASS epil y ~ lbase * trt + lage + V4 + (1 | subject) ; poisson
MASS Insurance Claims ~ District + Group + Age + offset(log(Holders)) ; poisson
MASS menarche Menarche / Total ~ Age ; binomial
glmmTMB Salamanders count ~ spp + mined + (1 | site) ; negative_binomial
glmmTMB Salamanders count ~ mined + (1 | site) ; poisson
glmmTMB Owls SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize)) + (1 | Nest) ; negative_binomial
datasets ChickWeight weight ~ Time * Diet + (1 | Chick)
datasets ChickWeight log(weight) ~ (Time + I(Time^2)) * Diet + (Time | Chick)
"""


def _textbooks() -> dict[str, Textbook]:
    found: dict[str, Textbook] = {}
    for line in _MODELS.strip().splitlines():
        package, name, rest = line.split(" ", 2)
        found[name + "-2" * (name in found)] = Textbook(package, name, *map(str.strip, rest.split(";")))
    return found


TEXTBOOKS = _textbooks()
