from fairmeter.controller.service._desired import changes


def test_a_change_of_a_setting_names_the_default():
    plain, queued = {"settings": {"live": False}}, {"settings": {"live": False, "enforce": "queue"}}
    assert list(changes(plain, queued)) == ["~ settings: enforce meter -> queue"]
    assert list(changes(queued, plain)) == ["~ settings: enforce queue -> meter"]
