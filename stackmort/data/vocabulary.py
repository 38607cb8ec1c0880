"""What statistical offices call things. Case, accents and punctuation do not matter."""

import re
from functools import lru_cache

from stackmort.data.words import Synonyms, fold, words
from stackmort.errors import require_choice

AGE = Synonyms(
    "age, ages, agegroup, agegrp, ageband, agecat, alter, altersjahre, altersjahr, altersgruppe, "
    "altersgruppen, altersklasse, edad, edades, età, idade, leeftijd, alder, aldur, ikä, wiek, věk, kor, "
    "életkor, vanus, vecums, amžius, starost, возраст, 年齢, 年齢階級, 연령, 年龄"
)
YEAR = Synonyms(
    "year, years, yr, period, time, date, jahr, jahre, zeit, stichtag, année, années, période, año, ano, "
    "anno, periodo, jaar, perioden, år, tid, vuosi, rok, év, aasta, gads, metai, leto, год, 年, 年次, 연도"
)
SEX = Synonyms(
    "sex, sexes, gender, køn, género, genere, cinsiyet, geschlecht, sexe, sexo, sesso, geslacht, kön, "
    "kjønn, kyn, sukupuoli, płeć, pohlaví, nem, sugu, пол, 性別, 性, 성별"
)
COHORT = Synonyms(
    "cohort, cohorts, cohorte, kohorte, birth, birthyear, born, yob, generation, geburtsjahr, jahrgang, "
    "naissance, nacimiento, nascita, geboortejaar, födelseår"
)
TRIANGLE = Synonyms("lexis, triangle")
PLACE = Synonyms(
    "country, countries, cntry, region, regions, geo, geography, location, area, state, province, county, "
    "municipality, district, popname, pop name, entity, land, bundesland, pays, país, provincia, kommune, "
    "område, alue, geopolitical, provincias, comunidad, comunidades, kanton, canton, landsvæði"
)
COUNTRY = Synonyms("country, countries, cntry, popname, pop name, geopolitical, pays, país")
GROUPING = Synonyms(
    "marital, civil status, civilstånd, civilstand, sivilstand, siviilisääty, familienstand, zivilstand, "
    "estado civil, état matrimonial, stato civile, burgerlijke staat, citizenship, nationality, "
    "nacionalidad, nationalité, staatsangehörigkeit, country of birth, place of birth, region of birth, "
    "origin, ancestry, herkomst, race, ethnicity, ethnic, education, smoker, smoking, urban, rural, "
    "deprivation, decile, quintile, band, cause, causes, month of death"
)
MALE = Synonyms(
    "male, males, men, boys, mann, varón, homem, uomo, maschio, mies, männlich, maennlich, männer, "
    "maenner, homme, hommes, masculin, hombre, hombres, varones, masculino, maschi, uomini, homens, "
    "mannen, mænd, menn, karlar, miehet, mężczyźni, muži, férfi, mehed, мужчины, 男, 男性, 남자"
)
FEMALE = Synonyms(
    "female, females, frau, vrouw, mulher, donna, femmina, kvinna, kvinne, kvinde, nainen, women, woman, "
    "girls, weiblich, frauen, femme, femmes, féminin, mujer, mujeres, femenino, feminino, femmine, donne, "
    "mulheres, vrouwen, kvinder, kvinner, kvinnor, konur, naiset, kobiety, ženy, naised, женщины, 女, 女性, "
    "여자"
)
TOTAL = Synonyms(
    "total, totals, subtotal, tot, all, all ages, both, both sexes, btsx, persons, people, sum, overall, "
    "combined, insgesamt, gesamt, zusammen, ensemble, tous, ambos, ambos sexos, todas, todos, totale, "
    "totaal, totalt, i alt, ialt, alls, samtliga, begge, yhteensä, ogółem, razem, celkem, összesen, kokku, "
    "всего, 総数, 計, 合計, 계"
)
UNKNOWN = Synonyms(
    "unknown, unk, ns, not stated, not specified, unspecified, not known, unbekannt, ohne angabe, inconnu, "
    "no consta, desconocida, ignorado, onbekend, okänd, ukjent, uoplyst, tuntematon, 不詳"
)
NOT_AN_AGE = Synonyms("median, mean, average, day, days, week, weeks, month, months, hour, hours, neonatal")
VALUE = Synonyms(
    "value, values, obs value, val, count, counts, number, n, freq, anzahl, wert, valeur, nombre, valor, "
    "valore, aantal, antal, antall, indhold, total"
)
DERIVED = Synonyms(
    "log, logmx, ln, percent, pct, share, ci, confidence, lower, upper, error, se, flag, status, adjusted, "
    "standardised, standardized, expected, fitted, code, id, name, cause, place, type, group, birth, births"
)
LIFE_TABLE = Synonyms(
    "life table, life tables, lifetable, sterbetafel, table de mortalité, tabla de mortalidad"
)
PROBABILITY = Synonyms(
    "qx, nqx, qxt, q x, probability, probabilities, probdeath, probsurv, risk of death, death risk, "
    "sterbewahrscheinlichkeit, überlebenswahrscheinlichkeit, quotient, quotients, probabilité, probabilidad, "
    "riesgo de muerte, probabilità, sterftekans, dödsrisk, dödsrisker, dødssannsynlighet, dødshyppighed, "
    "kuolemanvaara"
)
EXPECTANCY = Synonyms(
    "expectancy, expectation of life, lifexp, lebenserwartung, espérance, esperanza, speranza, esperança, "
    "levensverwachting, medellivslängd, middellevetid, levetid, elinajanodote, 平均余命"
)
SURVIVORS = Synonyms(
    "survivors, surviving, left alive, überlebende, survivants, supervivientes, sopravviventi, "
    "sobreviventes, kvarlevande, overlevende, overlevenden, 生存数"
)
LIFE_TABLE_SYMBOL = re.compile(r"(?<![A-Za-z])(n?[lL][_(]?x|T[_(]?x)(?![A-Za-z])")
_IMAGINARY = Synonyms(
    "stationary, estacionaria, teóricas, theoretical, life table deaths, pylived, totpylived, durchlebte, "
    "durchlebende, 定常人口"
)

_QUANTITY_TERMS = {
    "rates": Synonyms(
        "death rate, death rates, mortality rate, mortality rates, rate, rates, deathrate, mx, nmx, mxt, "
        "hazard, sterberate, sterberaten, sterbeziffer, sterbeziffern, taux de mortalité, taux, tasa, "
        "tasas, tasso, 死亡率"
    ),
    "exposure": Synonyms(
        "exposure, exposures, exposed, expo, expos, person years, personyears, pyrs, pyears, years lived, "
        "life years, population at risk, at risk, risk time, etr, exposition, exposición, esposizione, "
        "risikozeit"
    ),
    "deaths": Synonyms(
        "deaths, death, dead, died, deceased, dth, dths, ndeaths, gestorbene, sterbefälle, sterbefaelle, "
        "todesfälle, tote, décès, décédés, defunciones, muertes, fallecidos, decessi, morti, óbitos, "
        "overledenen, overlijdens, sterfte, døde, döda, dødsfall, dánir, kuolleet, zgony, zemřelí, "
        "halálozások, surnud, умершие, 死亡数, 사망자수, magec"
    ),
    "population": Synonyms(
        "population, populations, pop, popn, inhabitants, residents, bevölkerung, bevoelkerung, einwohner, "
        "bevölkerungsstand, población, popolazione, população, bevolking, befolkning, folkmängd, folketal, "
        "folkemengde, medelfolkmängd, middelfolketal, middelfolkemengde, mannfjöldi, väestö, väkiluku, "
        "keskiväkiluku, ludność, obyvatel, népesség, rahvaarv, население, 人口, pjan"
    ),
}
_SYMBOLS = {
    "deaths": Synonyms("dx, dxt, ndx, d x, d xt"),
    "exposure": Synonyms("ex, ext, exc, ecx, e x, e xt"),
    "population": Synonyms("nx, nnx"),
}
_LETTERS = {"d": "deaths", "e": "exposure", "exp": "exposure", "mortality": "rates"}
_SEX_CODES = {
    "m": "male",
    "man": "male",
    "h": "male",
    "mle": "male",
    "t": "total",
    "b": "total",
    "unisex": "total",
}
_SEX_CODES |= dict.fromkeys(["f", "w", "k", "v", "fem", "fmle"], "female")
_SPANISH = Synonyms("sexo, edad, año, fecha, nacimiento, defunciones")
_DUTCH = Synonyms("geslacht, leeftijd, jaar, geboortedatum, pensioen, overledenen, bevolking")
_WHOLE_POPULATION = Synonyms("total population, civilian population, national population")

_PER = re.compile(
    r"(?:\b(?:per|pr|je|pro|pour|por|na)\.?|/)[ _]?"
    r"(1(?:[ ,.'_]?0){2,6}(?!\d| ?k)|100 ?k|thousand|mille|million)"
)
_THOUSANDS = re.compile(
    r"thousands?|tausend|milliers|\b(?:en miles|miles de)|migliaia|tusen"
    r"|(?:\bin|\bx|\() ?1[ ,.]?000(?![ ,.]?\d)|(?<![\d,. ]) ?[('_]000|\b000s|(?<![\d,.])1 ?000 pers"
)
_DATES = {
    "mid": Synonyms(
        "mid, midyear, mean, average, july, jul, june, durchschnittliche, jahresdurchschnitt, moyenne, "
        "media, gemiddelde, medelfolkmängd, middelfolketal, middelfolkemengde, keskiväkiluku, julio, juillet"
    ),
    "start": Synonyms(
        "january, jan, januar, januari, janvier, enero, gennaio, pjan, start of year, start of the year, "
        "beginning of year, beginning of the year, jahresanfang"
    ),
    "end": Synonyms(
        "december, dec, dezember, décembre, diciembre, dicembre, end of year, end of the year, year end, "
        "jahresende, 31 12"
    ),
}


OTHER_MONTHS = Synonyms(
    "april, apr, avril, abril, aprile, october, oct, oktober, octobre, octubre, ottobre, outubro, march, "
    "september, sep"
)
"""Those of the other quarter days, on which some offices count the population too."""


def quantities_in(text: str) -> list[str]:
    """The quantities that a title or a name mentions."""
    if rates_per(text):
        return ["rates"]
    mentioned = []
    rest = _WHOLE_POPULATION.remove(text)
    for quantity, terms in _QUANTITY_TERMS.items():
        if terms.within(rest):
            mentioned.append(quantity)
        rest = terms.remove(rest)
    if "exposure" in mentioned and "population" in mentioned:
        mentioned.remove("population")
    return mentioned or (["population"] if _WHOLE_POPULATION.within(text) else [])


def function_of(label: str) -> str:
    """Which of a life table's functions a label names, whatever its values: survivors, probability, other."""
    bare, symbol = "".join(words(label)), LIFE_TABLE_SYMBOL.search(label)
    if PROBABILITY.within(label) or bare == "q":
        return "probability"
    if bare == "lx" or (symbol and not symbol[1].startswith("T")):
        return "survivors"
    if symbol or bare in ("ax", "nax") or EXPECTANCY.within(label) or _IMAGINARY.within(label):
        return "other"
    return "survivors" if SURVIVORS.within(label) and not quantities_in(label) else ""


@lru_cache(maxsize=4096)
def quantity_of(label: str) -> str:
    """The quantity that a column's or a file's name stands for, or an empty string."""
    if function_of(label):
        return ""
    if mentioned := quantities_in(label):
        return mentioned[0] if len(mentioned) == 1 or mentioned[0] == "rates" else ""
    symbols = [quantity for quantity, terms in _SYMBOLS.items() if terms.within(label)]
    return symbols[0] if len(symbols) == 1 else _LETTERS.get(" ".join(words(label)), "")


def without_quantity(label: str) -> str:
    """The other words of a label."""
    for terms in (*_QUANTITY_TERMS.values(), *_SYMBOLS.values()):
        label = terms.remove(label)
    return label


def sex_in(text: str) -> str:
    """The one sex that a title or a name spells out, or an empty string."""
    male, female = MALE.within(text), FEMALE.within(text)
    return "" if male == female else "male" if male else "female"


def sex_of(label: str) -> str:
    """``male``, ``female`` or ``total`` for a cell or a column's name, or an empty string."""
    if sex := sex_in(label):
        return sex
    if TOTAL.within(label) or MALE.within(label):
        return "total"
    return _SEX_CODES.get(re.sub(r"\d| ", "", without_quantity(label)), "")


def sexes_of(labels: list[str], headings: str = "") -> list[str]:
    """`sex_of` for labels that stand together, with an empty string for a code that has two readings.

    M is a woman beside H, and beside V in Spanish, but a man beside V in Dutch. The `headings` of the table
    may show its language.
    """
    codes = [re.sub(r"\d| ", "", without_quantity(label)) for label in labels]
    sexes = list(map(sex_of, labels))
    others = {sex for sex, code in zip(sexes, codes, strict=True) if code not in ("m", "v")}
    is_spanish, settled = _SPANISH.within(headings), {}
    if "h" in codes or (is_spanish and "female" not in others):
        settled = {"v": "male", "m": "female" if "female" not in others and {"v", "h"} & {*codes} else ""}
    elif "v" in codes and not _DUTCH.within(headings):
        settled = {"v": "", "m": ""}
    elif "n" in codes and "m" not in codes:
        settled = {"f": ""}  # Hungarian for a man
    return [settled.get(code, sex) for sex, code in zip(sexes, codes, strict=True)]


def rates_per(text: str) -> float | None:
    """The base in a phrase such as ``per 100,000``."""
    if not (base := _PER.search(fold(text))):
        return None
    named = {"thousand": 1e3, "mille": 1e3, "million": 1e6, "100k": 1e5, "100 k": 1e5}
    return named.get(base[1]) or float(re.sub(r"\D", "", base[1]))


def in_thousands(text: str) -> bool:
    """Whether a text says that counts are in thousands."""
    return not rates_per(text) and _THOUSANDS.search(fold(text)) is not None


def date_in(text: str) -> str:
    """When in the year a text says that a population was counted: start, mid, end or an empty string."""
    # The day on which a table was made says nothing of the day on which people were counted.
    text = re.sub(r"(?i)(last modified|updated|extracted|published|released|created|stand:).*", "", text)
    dates = [date for date, terms in _DATES.items() if terms.within(text)]
    return dates[0] if len(dates) == 1 else ""


def standard_sex(sex: object) -> str:
    """The user's choice of sex as ``male``, ``female`` or ``total``."""
    chosen = (sex_of(sex) if isinstance(sex, str) and len(words(sex)) == 1 else "") or sex
    require_choice("sex", chosen, ("male", "female", "total"))
    return str(chosen)
