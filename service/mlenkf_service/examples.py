"""What the service shows of itself: a first job, and a command for each route."""

import json

FIRST_JOB = {
    "model": {"states": ["u"], "drift": ["-u"], "diffusion": [0.5], "observation_covariance": 0.04},
    "prior": {"time": 0, "mean": [1], "covariance": 0},
    "observations": {"values": [0.41, None, -0.2]},
    "method": {"tolerance": 0.001},
}
UPLOAD = {
    "job": json.dumps({name: part for name, part in FIRST_JOB.items() if name != "observations"}),
    "data": "time,u\n1,0.41\n2,\n3,-0.2\n",
}
TABLE = "year,flow\n2001,52\n2002,55\n2003,53\n2004,58\n2005,\n2006,59\n2007,64\n2008,63\n"


def first_command(url: str) -> str:
    return f"curl {url}/jobs -H 'Prefer: wait=60' -d '{json.dumps(FIRST_JOB)}'"


def command_for(method: str, path: str) -> str:
    if (method, path) == ("post", "/jobs"):
        return first_command("$URL")
    if path == "/suggestions":
        return f"printf {TABLE!r} | curl $URL{path} -F data=@-"
    return f"curl {'' if method == 'get' else f'-X {method.upper()} '}$URL{path.replace('{id}', '$ID')}"
