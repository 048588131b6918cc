import argparse
import subprocess
import sys

from robabc_jax.cli.table_options import add_table_options, table_from


def test_the_options_reach_the_reader(save):
    parser = argparse.ArgumentParser()
    parser.add_argument("data")
    add_table_options(parser)
    path = save("a:b\ny:g\n1,234:Ł\n-999:Ł\n2:?\n".encode("cp1250"))
    options = "--delimiter : --decimal , --encoding cp1250 --header-row 2 --missing -999 --missing ?"
    frame = table_from(parser.parse_args([str(path), *options.split()])).to_pandas()
    assert frame.dropna().to_dict("list") == {"y": [1.234], "g": ["Ł"]}


def test_the_options_import_nothing_heavy():
    code = "import sys, robabc_jax.cli.table_options; print({'numpy', 'pandas', 'jax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
