"""Download countries from the Human Mortality Database with your own account."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``stackmort download``."""
    parser.epilog = "The account comes from HMD_USERNAME and HMD_PASSWORD, or you are asked for it."
    parser.add_argument("countries", nargs="+", metavar="CODE", help="HMD's code, such as SWE or FRATNP")
    parser.add_argument("--out", metavar="DIR", help="where to keep the files (default: your cache folder)")
    parser.add_argument("--refresh", action="store_true", help="fetch files again that are already there")
    parser.add_argument(
        "--timeout", type=float, default=60, metavar="SECONDS", help="for each request (default: 60)"
    )


def run(args: argparse.Namespace) -> None:
    """Print the path of each file, one a line."""
    from stackmort.reading.download import download_each

    for paths in download_each(args.countries, folder=args.out, refresh=args.refresh, timeout=args.timeout):
        print(*paths, sep="\n", flush=True)
