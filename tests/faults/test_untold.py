"""The operator is told that all is well when it is not, or of a fault that is none."""

from agent.config import config_file
from tests.carrier.rounds import carry
from tests.faults.scenes import DAY, error_of, in_fleet, make_sure, status


def test_an_internal_error_is_not_blamed_on_the_index(world):
    camera = world.relay("camera")
    make_sure(error_of(camera.do, int, "no number"), "the step fails")
    world.wait(1)
    assert [each for each in status(camera)["problems"] if each["kind"] == "index"] == []


def test_a_broker_limit_on_a_device_is_warned_of(world):
    camera = world.device("camera", mqtt_daily_limit_bytes=50 * 10**6)
    camera.folder.config.write_text('mqtt_daily_limit = "50MB"')
    world.meet(camera, world.gateway)
    from_doctor = config_file.doubts(camera.folder.config)
    assert "mqtt_daily_limit" in str([*from_doctor, *status(camera)["all_problems"]])


def test_a_bench_test_does_not_make_a_device_overdue_on_its_first_day(world, stick):
    camera = world.device("camera")
    for _ in range(2):
        carry(camera, stick)
        carry(world.gateway, stick)
        world.wait(79)
    world.wait(DAY)
    report = in_fleet(world, "camera")
    assert report["state"] == "ok", report["problems"]


def test_a_failed_upgrade_stays_a_problem_though_other_files_follow(world):
    fails_for_bundles = "sh", "-c", 'case "$0" in *.tar.gz) exit 1; esac', "{path}"
    camera = world.device("camera", hook=fails_for_bundles, hook_attempts=1)

    def send_down(name):
        world.gateway.send(b"content", name, to=[camera])
        world.meet(camera, world.gateway)
        camera.parts.hooks.work(camera.steps)
        world.meet(camera, world.gateway)
        return str(in_fleet(world, "camera")["problems"])

    make_sure("packmule-2.tar.gz" in send_down("packmule-2.tar.gz"), "the failure is shown")
    for number in range(5):
        problems = send_down(f"plan-{number}.txt")
    assert "packmule-2.tar.gz" in problems
